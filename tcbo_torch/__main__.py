"""`python -m tcbo_torch` is the `tcbo` command, in the form that `torchrun -m` takes."""

import sys

from tcbo_torch._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
