"""`python -m jcvma_torch` is the `jcvma` command, in the form that `torchrun -m` takes."""

import sys

from ._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
