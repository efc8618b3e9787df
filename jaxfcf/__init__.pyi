from .errors import InputError as InputError
from .errors import JaxfcfWarning as JaxfcfWarning
