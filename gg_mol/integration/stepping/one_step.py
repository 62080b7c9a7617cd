from gg_mol.integration.stepping.steppers import CallbackStepper as CallbackStepper  # FORWARD
from gg_mol.integration.stepping.steppers import ControlledStepper as OneStepStepper  # FORWARD
