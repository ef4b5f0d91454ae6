"""The link: QAM, channel models, channel files and the drawing of batches."""
