"""A transformers model around one of our modules."""

import transformers
from torch import nn


class Config(transformers.PretrainedConfig):
    model_type = "holder"


def holding(make):
    class Model(transformers.PreTrainedModel):
        config_class = Config

        def __init__(self, config):
            super().__init__(config)
            self.linear = nn.Linear(4, 4)
            self.part = make()
            self.post_init()

    return Model
