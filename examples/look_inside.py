"""Plot the inside of a collided frame, and compare the two receivers over SNR. It writes look_inside.png."""

import matplotlib.pyplot as plt
import numpy as np

import lzn

RATE_HZ, FRAMES = 250e3, 50
figure, (top, middle, bottom) = plt.subplots(3, figsize=(7, 9), layout="constrained")

# Six fading frames arrive almost at once. The first is decoded while others still lie on top of it.
samples, _ = lzn.simulate(RATE_HZ, seed=1, frames=6, sf=7, load=200, snr=(0, 3), fading=5, length=20)
detail = lzn.decode(samples, RATE_HZ, sf=7, detail=True)[0].detail
image = top.imshow(detail.log_likelihoods.T, origin="lower", aspect="auto", interpolation="none")
top.plot(detail.symbols, "r+", label="decoded")
top.set(title="A collided frame", xlabel="Symbol", ylabel="Bin")
top.legend()
figure.colorbar(image, label="Log likelihood")
middle.plot(20 * np.log10(np.abs(detail.gains)))
middle.set(title="Its channel", xlabel="Symbol", ylabel="Gain (dBFS)")

levels_db = np.arange(-16, -7)
trials = [lzn.simulate(RATE_HZ, seed=2, frames=FRAMES, sf=7, snr=snr_db) for snr_db in levels_db]
for receiver in ("paper", "best"):
    shares = []
    for samples, truth in trials:
        heard = {one.payload for one in lzn.decode(samples, RATE_HZ, sf=7, receiver=receiver)}
        shares.append(np.mean([frame.payload in heard for frame in truth]))
    bottom.plot(levels_db, shares, "o-", label=receiver)
    print(receiver, *shares)
bottom.set(title=f"SF7, {FRAMES} frames a point", xlabel="SNR (dB)", ylabel="Share decoded")
bottom.legend()
figure.savefig("look_inside.png")
