"""Models as ONNX and torch.export files, which run without this package."""
