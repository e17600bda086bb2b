"""`python -m jaxsqp`, which is the command `jaxsqp`."""

import sys

from _jaxsqp_command import main

if __name__ == "__main__":
    sys.exit(main())
