"""Small tools that know nothing about pools."""

import logging

logging.getLogger("ldpcfs").addHandler(logging.NullHandler())
