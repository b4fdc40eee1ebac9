"""The EPC Gen2 air interface.

link       the settings that a reader chooses, and the timing that follows from them
commands   the reader's commands, to bits and back
pie        commands to a shaped envelope
listener   an envelope to commands, as a tag or a sniffer hears them
replies    the tags' replies, to bits and back
receiver   one reply from the samples of several antennas, where its time is known
search     where a reply starts, where its time is not known
carrier    offset, drift and DC taken out of a recording made with another radio
"""
