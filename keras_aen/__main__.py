import sys

from keras_aen.cli.main import main

sys.exit(main())
