"""A head inside a model of the transformers library. The encoder is tiny, and nothing is downloaded."""

import pytest
import torch
from torch.testing import assert_close

import jcvma_torch as jt

transformers = pytest.importorskip("transformers")
LEVELS = [0.1, 0.5, 0.9]
CONFIG = {"vocab_size": 30, "hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1}


class Forecaster(transformers.BertPreTrainedModel):
    def __init__(self, config, tau=LEVELS):
        super().__init__(config)
        self.bert = transformers.BertModel(config)
        self.head = jt.JCVMA(tau, in_features=config.hidden_size, batch_first=True)
        self.post_init()

    def embed(self, input_ids, attention_mask):
        states = self.bert(input_ids, attention_mask).last_hidden_state
        return (states * attention_mask[..., None]).sum(1) / attention_mask.sum(1, keepdim=True)

    def forward(self, input_ids, attention_mask, labels=None):
        predictions = self.head(self.embed(input_ids, attention_mask))
        if labels is None:
            return {"logits": predictions}
        return {"loss": jt.FlexibleLoss(LEVELS, batch_first=True)(predictions, labels), "logits": predictions}


@pytest.fixture(scope="module")
def fitted():
    torch.manual_seed(0)
    model = Forecaster(transformers.BertConfig(**CONFIG, intermediate_size=8)).eval()
    tokens, mask = torch.randint(30, (100, 7)), (torch.arange(7) < torch.randint(2, 8, (100, 1))).long()
    batch = {"input_ids": tokens, "attention_mask": mask, "labels": tokens[:, 0] / 30 + torch.rand(100)}
    with pytest.warns(jt.RankWarning):  # after a layer norm the features have a constant sum
        pooled = model.head.fit_from(model.bert, [transformers.BatchEncoding(batch)])
        assert_close(model.head.fit_from(model.embed, [batch]).coef, pooled.coef)
    return model, batch


pytestmark = pytest.mark.filterwarnings("ignore:.*pin_memory")


def test_save_pretrained_and_from_pretrained(fitted, tmp_path):
    model, batch = fitted
    model.save_pretrained(tmp_path)
    loaded, report = Forecaster.from_pretrained(tmp_path, output_loading_info=True)
    assert not any(report.values())
    assert torch.equal(loaded(**batch)["logits"], model(**batch)["logits"])
    assert_close(loaded.state_dict(), model.state_dict())
    assert Forecaster.from_pretrained(tmp_path, dtype=torch.bfloat16)(**batch)["logits"].isfinite().all()
    with pytest.raises(RuntimeError, match=r"fitted with tau=\(0.1, 0.5, 0.9\)"):
        Forecaster.from_pretrained(tmp_path, tau=[0.2, 0.5, 0.8])(**batch)


def test_a_checkpoint_of_the_encoder_alone_leaves_the_head_unfitted(fitted, tmp_path):
    model, batch = fitted
    model.bert.save_pretrained(tmp_path)
    with pytest.raises(RuntimeError, match="not fitted"):
        Forecaster.from_pretrained(tmp_path)(**batch)


def test_the_trainer_predicts_rows_by_levels(fitted, tmp_path):
    model, batch = fitted
    arguments = transformers.TrainingArguments(tmp_path, use_cpu=True, report_to=[], disable_tqdm=True)
    output = transformers.Trainer(model, arguments).predict(torch.utils.data.StackDataset(**batch))
    assert output.predictions.shape == (100, 3)
    assert_close(torch.tensor(output.predictions), model(**batch)["logits"])


class WithEnsemble(Forecaster):
    def __init__(self, config, tau=LEVELS):
        super().__init__(config)
        self.head = jt.EnsembleHead(tau, members=["ridge", "kernel", "forest"])


def test_an_ensemble_head_survives_save_pretrained(fitted, tmp_path):
    model, batch = WithEnsemble(fitted[0].config).eval(), fitted[1]
    model.bert.save_pretrained(tmp_path / "encoder")
    with pytest.raises(RuntimeError, match="not fitted"):
        WithEnsemble.from_pretrained(tmp_path / "encoder")(**batch)
    model.head.fit_from(model.embed, [batch])
    model.save_pretrained(tmp_path)
    loaded, report = WithEnsemble.from_pretrained(tmp_path, output_loading_info=True)
    assert not any(report.values())
    assert torch.equal(loaded(**batch)["logits"], model(**batch)["logits"])
    features = model.embed(batch["input_ids"], batch["attention_mask"])
    half = WithEnsemble.from_pretrained(tmp_path, dtype=torch.bfloat16)
    assert torch.equal(half.head(features), model.head(features))
    with pytest.raises(RuntimeError, match=r"fitted with tau=\[0.1, 0.5, 0.9\]"):
        WithEnsemble.from_pretrained(tmp_path, tau=[0.2, 0.5, 0.8])
