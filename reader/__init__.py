"""The reader: radios, the control loop and the command line."""
