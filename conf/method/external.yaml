# Anyone's model, as it was released. Give either `model._target_` or `exported`. docs/sweeps.md explains each key.
name: external
label: null # its name in tables
path: null # its repository, whose modules no other method sees
model:
  _target_: null
weights: null # a state dict to load into it
weights_into: null # the attribute that they belong to, if not the model itself
exported: null # a file from torch.export.save
call: null # the method to call, such as inference
inputs: pair # model(a, b); or list, channels ([B, 6, H, W]), frames ([B, 2, 3, H, W]), depth ([B, 3, 2, H, W])
time: null # positional, or the name of its argument
time_as: number # or tensor ([B, 1, 1, 1])
arguments: {} # further keyword arguments of the call
output: null # the index or key of the frame in what it returns, or a list of them
channel_order: rgb # or bgr
value_range: [0, 1]
size_multiple: 1
padding: replicate # or zeros, reflect
