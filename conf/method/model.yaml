# The model just trained, or `checkpoint`.
name: model
