"""Each tool's flags. Everything heavy is imported after they are parsed, so that `--help` is quick."""
