"""SepConv++ under a stock Lightning Trainer, on generated scenes: python examples/stock_trainer.py"""

import pytorch_lightning as pl
from pytorch_lightning.loggers import CSVLogger

import sepconv_lab
from sepconv_lab.techniques.delayed_padding import DelayedPadding
from sepconv_lab.techniques.kernel_norm import KernelNorm
from sepconv_lab.training import SepConvModule, TripletDataModule

model = sepconv_lab.SepConv(width=8, max_width=32, kernel_size=15, improved=True)
module = SepConvModule(model, techniques=[DelayedPadding(), KernelNorm()])
data = TripletDataModule(crop=32, batch_size=4, validation_frames=2)  # Or TripletDataModule("my_clips").

trainer = pl.Trainer(max_epochs=2, devices=1, logger=CSVLogger("logs"), log_every_n_steps=20)
trainer.fit(module, data)
sepconv_lab.save(model, "model.ckpt")
