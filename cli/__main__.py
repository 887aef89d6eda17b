"""``python -m taichi_svo_cli``."""

from .main import main

if __name__ == "__main__":
    main()
