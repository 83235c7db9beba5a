# FFmpeg's motion-compensated filter (mci, aobmc, bidir, vsbmc).
name: minterpolate
