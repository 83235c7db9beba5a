"""Self-ensembling (section 3.6) changes no weights. `models.ensemble` does it, for any method."""

from sepconv_lab.models.technique import Technique


class SelfEnsembling(Technique):
    name, label, section = "ensemble", "self-ensembling", "3.6"
    members = 8
