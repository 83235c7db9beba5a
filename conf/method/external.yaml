# Anyone's model, called as model(frame0, frame1). Give either `model._target_` or `exported`.
name: external
label: null # its name in tables
model:
  _target_: null
weights: null # a state dict to load into it
exported: null # a file from torch.export.save
channel_order: rgb # or bgr
value_range: [0, 1]
size_multiple: 1
