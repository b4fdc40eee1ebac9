#!/usr/bin/python3
"""A GNU Radio flowgraph that puts a radio behind mimo-reader. See docs/gnuradio.md.

    PULL Source -> Vector to Streams -> radio -> Streams to Vector -> PUSH Sink

Run it with the Python that has GNU Radio. Its first line of output is the --uri for
`mimo-reader run --config gnuradio`. The USRP and SoapySDR ends have never run on hardware.
"""

import argparse
import signal
import threading

from gnuradio import blocks, gr, zeromq

ITEM = gr.sizeof_gr_complex
POLL_MS = 100
DEPTH = 64  # messages that may wait in a socket


def simulator(options, graph):
    """`mimo-reader serve` in the radio's place."""
    receive, transmit = options.simulator.split(",")
    join = blocks.streams_to_vector(ITEM, options.channels)
    split = blocks.vector_to_streams(ITEM, options.channels)
    graph.connect(join, zeromq.push_sink(ITEM, options.channels, transmit, POLL_MS, False, DEPTH))
    graph.connect(zeromq.pull_source(ITEM, options.channels, receive, POLL_MS, True, DEPTH), split)
    return join, split


def usrp(options, graph):
    from gnuradio import uhd

    stream = uhd.stream_args(cpu_format="fc32", channels=list(range(options.channels)))
    sink, source = uhd.usrp_sink(options.usrp, stream, ""), uhd.usrp_source(options.usrp, stream)
    source.set_time_unknown_pps(uhd.time_spec(0))  # so that all channels can start together
    for end, gain_db in ((sink, options.tx_gain), (source, options.rx_gain)):
        end.set_samp_rate(options.rate)
        for channel in range(options.channels):
            end.set_center_freq(options.lo, channel)
            end.set_gain(gain_db, channel)
    return sink, source


def soapy_device(options, graph):
    from gnuradio import soapy

    nothing = [""] * options.channels
    arguments = (options.soapy, "fc32", options.channels, "", "", nothing, nothing)
    sink, source = soapy.sink(*arguments), soapy.source(*arguments)
    for end, gain_db in ((sink, options.tx_gain), (source, options.rx_gain)):
        for channel in range(options.channels):
            end.set_sample_rate(channel, options.rate)
            end.set_frequency(channel, options.lo)
            end.set_gain(channel, gain_db)
    return sink, source


def parse_options():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    radio = parser.add_mutually_exclusive_group(required=True)
    radio.add_argument("--simulator", metavar="URI", help="what `mimo-reader serve` printed")
    radio.add_argument("--usrp", metavar="ARGS", help="UHD's address, such as serial=31A5F2C")
    radio.add_argument("--soapy", metavar="ARGS", help="SoapySDR's, such as driver=lime")
    parser.add_argument("--channels", type=int, default=4, help="radio.antennas")
    parser.add_argument("--rate", type=float, default=2e6, help="radio.sample_rate_hz")
    parser.add_argument("--lo", type=float, help="in Hz; by default 915 MHz less the tone offset")
    parser.add_argument("--tx-gain", type=float, default=0, help="in dB")
    parser.add_argument("--rx-gain", type=float, default=10, help="in dB")
    parser.add_argument("--receive", default="tcp://127.0.0.1:5700", help="to the reader")
    parser.add_argument("--transmit", default="tcp://127.0.0.1:5701", help="from the reader")
    options = parser.parse_args()
    if not (options.simulator or options.usrp or options.soapy or "").strip():
        parser.error("give the radio's address")
    if options.simulator and options.simulator.count(",") != 1:
        parser.error("--simulator takes the whole line that `mimo-reader serve` printed")
    options.lo = options.lo or 915e6 - options.rate / 4
    return options


def main():
    options, graph = parse_options(), gr.top_block("mimo-reader")
    channels = options.channels
    open_radio = simulator if options.simulator else usrp if options.usrp else soapy_device
    radio_in, radio_out = open_radio(options, graph)

    # Tags go to the reader, for they show where samples were lost. None come from it.
    from_reader = zeromq.pull_source(ITEM, channels, options.transmit, POLL_MS, False, DEPTH)
    to_reader = zeromq.push_sink(ITEM, channels, options.receive, POLL_MS, True, DEPTH)
    split, join = blocks.vector_to_streams(ITEM, channels), blocks.streams_to_vector(ITEM, channels)
    graph.connect(from_reader, split)
    graph.connect(join, to_reader)
    for channel in range(channels):
        graph.connect((split, channel), (radio_in, channel))
        graph.connect((radio_out, channel), (join, channel))

    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    graph.start()
    print(f"{to_reader.last_endpoint()},{options.transmit}", flush=True)
    while not stop.wait(0.2):
        pass
    graph.stop()
    graph.wait()


if __name__ == "__main__":
    main()
