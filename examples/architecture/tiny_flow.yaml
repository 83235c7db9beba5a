_target_: tiny_flow.TinyFlow
depth: 4
