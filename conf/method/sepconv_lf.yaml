# Released by the authors for non-commercial use, and downloaded once.
name: sepconv_lf
