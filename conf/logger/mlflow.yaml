# Metrics and settings for MLflow, which must be installed.
_target_: lightning.pytorch.loggers.MLFlowLogger
experiment_name: unfolded
tracking_uri: ${oc.env:MLFLOW_TRACKING_URI,'sqlite:///mlflow.db'}
