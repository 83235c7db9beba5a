"""Generated scenes: moving textured layers (`data=synthetic`), and the richer `staged` and `broadcast` ones."""

from sepconv_lab.data.synthetic.layers import HELD_OUT_TEXTURES, VERSION, draw_scenes, render, synthetic_data

__all__ = ["HELD_OUT_TEXTURES", "VERSION", "draw_scenes", "render", "synthetic_data"]
