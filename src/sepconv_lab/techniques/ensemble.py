"""Self-ensembling (section 3.6) changes no weights. `inference.ensemble` does it, for any method."""

from sepconv_lab.nn.technique import Technique


class SelfEnsembling(Technique):
    name = "ensemble"
    label = "self-ensembling"
    section = "3.6"
    members = 8
