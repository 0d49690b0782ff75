"""The old name, until the latent package has moved to the new one."""

from skcat._inference.parameters.stacked import SandwichParameters as SurveyParameters

__all__ = ["SurveyParameters"]
