"""Keep a run, open it again and replay it. See docs/recording.md."""

from reader.recording.recorder import Recorder
from reader.recording.recording import Recording
from reader.recording.replay import Replay

__all__ = ["Recorder", "Recording", "Replay"]
