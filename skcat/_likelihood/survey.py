"""The old name, until the latent package has moved to the new one."""

from typing import Any

SurveyScores = Any
