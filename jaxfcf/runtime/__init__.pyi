from .disk_cache import use_compilation_cache as use_compilation_cache
from .exporting import exportable as exportable
from .precision import KeepsPrecision as KeepsPrecision
from .precision import compiled as compiled
from .precision import is_concrete as is_concrete
