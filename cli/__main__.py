"""``python -m taichi_svo_cli``."""

from taichi_svo_cli.main import main

if __name__ == "__main__":
    main()
