# Algorithm 1 of Zhang, Wang and Wang, with learned penalties.
_target_: unfolded.models.ps_admm.model.PSADMMModel
