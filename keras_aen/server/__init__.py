"""`keras-aen serve`: a store's tasks over HTTP. It needs the extra `serve`."""
