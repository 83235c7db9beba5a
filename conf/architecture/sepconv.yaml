# The paper's. Its settings are under `model`.
_target_: sepconv_lab.architectures.sepconv.SepConv
