name: softsplat_lf
