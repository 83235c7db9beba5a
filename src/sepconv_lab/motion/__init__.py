"""What the motion prior and `crisp` share: flow estimators, flow candidates, and warping along them."""
