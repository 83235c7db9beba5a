"""A quick alignment of two grey pictures, for judging footage whatever model interpolates it."""

import cv2
import numpy as np

_MOST_SEARCHED_PIXELS = 150_000


def aligned(picture: np.ndarray, to: np.ndarray) -> np.ndarray:
    """The first, moved onto the second by dense inverse search. Both are [H, W] in 8-bit levels, of 32x32 or more."""
    search = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_FAST)
    search.setVariationalRefinementIterations(0)
    search.setFinestScale(max(1, round(np.log2(picture.size / _MOST_SEARCHED_PIXELS) / 2)))
    source, target = (each.clip(0, 255).astype(np.uint8) for each in (to, picture))
    places = search.calc(source, target, None)  # type: ignore[call-overload]
    places[..., 0] += np.arange(picture.shape[1])
    places[..., 1] += np.arange(picture.shape[0])[:, None]
    return cv2.remap(picture, places, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)  # type: ignore[call-overload]
