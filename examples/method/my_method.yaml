defaults: [external]
label: My method
model: { _target_: my_method.MyMethod, time: 0.5 }
channel_order: bgr
value_range: [0, 255]
size_multiple: 32
