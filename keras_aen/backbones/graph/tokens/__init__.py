"""What a transformer has that other backbones lack: patches, padding, a residual stream."""
