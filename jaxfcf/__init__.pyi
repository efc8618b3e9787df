from .errors import InputError as InputError
from .errors import JaxfcfWarning as JaxfcfWarning
from .panel.fred import read_fred as read_fred
from .panel.options import ReadOptions as ReadOptions
