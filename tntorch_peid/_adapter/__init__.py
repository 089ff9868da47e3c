"""The only code that knows TnTorch: its formats, the layout of `info`, and the wrapper around `cross`."""
