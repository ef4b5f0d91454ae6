"""Trains an adaptive table end to end, through two passes of detector and LDPC decoder."""

import numpy as np
import torch
from sionna import phy

import unfolded.sionna

ANTENNAS, USERS, BITS, SNR_DB = 8, 4, 4, 7.0


def train(steps: int = 100) -> tuple[float, float]:
    """Write through_decoder.json. Returns the loss on held-out frames, before and after."""
    phy.config.seed = 0
    grid = phy.ofdm.ResourceGrid(4, 12, 30e3, num_tx=USERS)
    streams = phy.mimo.StreamManagement(np.ones((1, USERS), int), 1)
    encoder = phy.fec.ldpc.LDPC5GEncoder(96, BITS * grid.num_data_symbols)
    decoder = phy.fec.ldpc.LDPC5GDecoder(encoder, hard_out=False, return_infobits=False, num_iter=4)
    fading = phy.channel.RayleighBlockFading(1, ANTENNAS, USERS, 1)
    channel = phy.channel.OFDMChannel(fading, grid, return_channel=True)
    n0 = torch.tensor(USERS / 10 ** (SNR_DB / 10))

    table = unfolded.pretrained(ANTENNAS, USERS, 2**BITS, layers=5, model="adaptive")
    detector = unfolded.sionna.OFDMDetectorWithPrior(table, "bit", grid, streams, trainable=True)

    def send(frames: int) -> tuple[torch.Tensor, ...]:
        codewords = encoder(phy.mapping.BinarySource()([frames, USERS, 1, encoder.k]))
        x = phy.ofdm.ResourceGridMapper(grid)(phy.mapping.Mapper("qam", BITS)(codewords))
        return codewords, *channel(x, n0)

    def loss(codewords: torch.Tensor, y: torch.Tensor, h: torch.Tensor) -> torch.Tensor:
        llr = torch.zeros_like(codewords)
        for _ in range(2):
            llr = decoder(detector(y, h, llr, 0.0, n0))
        return torch.nn.functional.binary_cross_entropy_with_logits(llr, codewords)

    held_out = send(128)
    with torch.no_grad():
        before = float(loss(*held_out))
    optimizer = torch.optim.Adam(detector.parameters(), lr=0.005)
    for _ in range(steps):
        optimizer.zero_grad()
        loss(*send(64)).backward()
        optimizer.step()
    detector.table.save("through_decoder.json", overwrite=True)
    with torch.no_grad():
        return before, float(loss(*held_out))


if __name__ == "__main__":
    print("Cross-entropy after the decoder: {:.4f} before, {:.4f} after".format(*train()))
