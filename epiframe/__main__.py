import sys

from epiframe._cli import main

sys.exit(main())
