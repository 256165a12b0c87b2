"""C-GET and C-MOVE: from a request for instances to their arrival in the cache."""
