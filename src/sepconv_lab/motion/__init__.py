"""What the motion prior and `crisp` share: flow estimators, flow warped, and warping along them."""
