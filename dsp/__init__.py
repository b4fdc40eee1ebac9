"""Signal processing on arrays: no device, socket, file, plot or configuration object."""
