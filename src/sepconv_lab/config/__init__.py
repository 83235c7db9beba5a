"""From Hydra's config to objects: the schema and its checks, components named by `_target_`, and run identity."""
