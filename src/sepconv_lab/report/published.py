"""PSNR as published by Niklaus, Mai and Wang (WACV 2021). None of these figures was measured by this project."""

_BENCHMARKS = ("middlebury", "vimeo90k", "ucf101", "xiph_1k", "xiph_2k")

Published = dict[str, float | None]  # None is the paper's "OOM".


def _row(*scores: float | None) -> Published:
    return dict(zip(_BENCHMARKS, scores, strict=True))


ABLATION = {  # Table 1, by the section whose technique each row adds.
    "baseline": _row(35.49, 33.81, 34.63, 35.89, 34.18),
    "3.1": _row(35.86, 34.31, 35.09, 36.00, 34.16),
    "3.2": _row(36.16, 34.50, 35.18, 36.06, 34.14),
    "3.3": _row(36.58, 34.55, 35.19, 36.58, 34.76),
    "3.4": _row(37.10, 34.79, 35.22, 36.78, 34.77),
    "3.5": _row(37.28, 34.83, 35.24, 36.83, 34.84),
    "3.6": _row(37.46, 34.97, 35.29, 37.00, 35.10),
}

ENSEMBLE = {  # Table 2.
    (1, "mean"): ABLATION["3.5"],
    (2, "mean"): _row(37.41, 34.91, 35.26, 36.92, 35.01),
    (4, "mean"): _row(37.45, 34.95, 35.28, 36.98, 35.09),
    (8, "mean"): ABLATION["3.6"],
    (16, "mean"): _row(37.46, 34.99, 35.30, 37.02, 35.13),
    (2, "median"): _row(37.41, 34.91, 35.26, 36.92, 35.01),
    (4, "median"): _row(37.44, 34.94, 35.27, 36.97, 35.07),
    (8, "median"): _row(37.47, 34.96, 35.28, 36.99, 35.09),
    (16, "median"): _row(37.47, 34.98, 35.29, 37.01, 35.13),
}

METHODS = {  # Table 3: alone, and as the mean of 8.
    "SepConv": (_row(35.73, 33.80, 34.79, 36.22, 34.77), _row(36.14, 34.04, 34.93, 36.46, 35.16)),
    "CtxSyn": (_row(36.93, 34.39, 34.62, 36.87, 35.72), _row(37.32, 34.70, 34.89, 37.19, 36.04)),
    "DAIN": (_row(36.69, 34.70, 35.00, 36.78, 35.93), _row(37.04, 34.95, 35.13, 37.04, 36.19)),
    "CAIN": (_row(35.11, 34.65, 34.98, 36.21, 35.18), _row(35.34, 34.81, 35.08, 36.40, 35.39)),
    "EDSC": (_row(36.82, 34.83, 35.13, 36.73, None), _row(37.26, 35.10, 35.22, 37.04, None)),
    "AdaCoF": (_row(35.72, 34.35, 35.16, 36.26, 34.82), _row(36.19, 34.80, 35.28, 36.73, 35.22)),
    "SoftSplat": (_row(38.42, 36.10, 35.39, 37.96, 36.63), _row(38.68, 36.28, 35.48, 38.19, 36.79)),
    "BMBC": (_row(36.79, 35.06, 35.16, 36.59, None), _row(36.91, 35.21, 35.24, 36.96, None)),
    "SepConv++": (ABLATION["3.5"], ABLATION["3.6"]),
}
