"""What an answer holds, as a plan of pieces. Nothing here knows aiohttp, or which archive it is."""
