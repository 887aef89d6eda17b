"""The taichi-svo command and the ooc_svo_builder drop-ins."""
