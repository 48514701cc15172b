from subdiffx.measurements.section import OPTIONS as OPTIONS  # ALIAS
from subdiffx.measurements.section import Experiment as Experiment  # ALIAS
