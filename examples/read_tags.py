"""Read simulated tags from Python. For a board, give its profile and `uri=`."""

from reader import Reader

with Reader("sim-lab", seed=1) as reader:
    for block in reader.blocks(5):
        print(f"block {block.index}: {len(block.packets)} packets, faults {block.faults}")
        for packet in block.packets[:1]:
            print(f"  tag {packet.tag}, number {packet.sequence}: {packet.payload.hex()}")
            print(f"  f = {block.precoder.round(2)}, {block.precoder_age_blocks} blocks old")
    print(f"The weakest tag got {reader.summary()['min_goodput_bps']:.0f} bit/s.")
