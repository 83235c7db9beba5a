"""What the motion prior and the built-in models share: flow estimators, flow candidates, and warping along them."""
