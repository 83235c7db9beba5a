"""A quick alignment of two grey pictures, for judging footage whatever model interpolates it."""

import cv2
import numpy as np

_MOST_SEARCHED_PIXELS = 150_000


def rough_flow(first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """[H, W, 2], by dense inverse search. Both are [H, W] in 8-bit levels, of 32x32 or more."""
    search = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_FAST)
    search.setVariationalRefinementIterations(0)
    search.setFinestScale(max(1, round(np.log2(first.size / _MOST_SEARCHED_PIXELS) / 2)))
    source = first.clip(0, 255).astype(np.uint8)
    target = last.clip(0, 255).astype(np.uint8)
    return search.calc(source, target, None)  # type: ignore[call-overload]


def moved_back(last: np.ndarray, flow: np.ndarray) -> np.ndarray:
    places = flow.copy()
    places[..., 0] += np.arange(last.shape[1])
    places[..., 1] += np.arange(last.shape[0])[:, None]
    return cv2.remap(last, places, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)  # type: ignore[call-overload]
