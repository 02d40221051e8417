"""OpenMS writes the input of `skda match`, and reads its output."""

from pathlib import Path

import pandas as pd
import pyopenms as oms
import pytest
from lxml import etree

from skda.io import read_peaks

PEPTIDES = [f"{a}{b}LVEK" for a in "ADEFG" for b in "HNPQSTVW"]
MATCH = "match 0.featureXML 1.featureXML 2.featureXML -o out --mz-ppm 10 --rt-tolerance 20"


def identification(rt, *hits):
    """Return a spectrum's hits, each given as a sequence and an error probability."""
    peptide = oms.PeptideIdentification()
    peptide.setIdentifier("search")
    peptide.setScoreType("Posterior Error Probability")
    peptide.setHigherScoreBetter(False)
    peptide.setRT(rt)
    for sequence, score in hits:
        hit, evidence = oms.PeptideHit(), oms.PeptideEvidence()
        evidence.setProteinAccession(f"<{sequence[0]}&>")
        hit.setSequence(oms.AASequence.fromString(sequence))
        hit.setScore(score)
        hit.setCharge(2)
        hit.setPeptideEvidences([evidence])
        peptide.insertHit(hit)
    return peptide


def listed(*peptides):
    result = oms.PeptideIdentificationList()
    for peptide in peptides:
        result.push_back(peptide)
    return result


def search(letters):
    proteins = oms.ProteinIdentification()
    proteins.setIdentifier("search")
    proteins.setSearchEngine("Engine")
    proteins.setDateTime(oms.DateTime.now())
    for letter in letters:
        hit = oms.ProteinHit()
        hit.setAccession(f"<{letter}&>")
        proteins.insertHit(hit)
    return proteins


@pytest.fixture
def maps(tmp_path):
    """Three runs, 5 s apart, that identify one peptide in three. Run 0 alone has the last ten."""
    maps = []
    for run, letters in enumerate(["ADEFG", "GFEDA", "EFGAD"]):  # so that PH_0 differs
        features = oms.FeatureMap()
        for i, sequence in enumerate(PEPTIDES[: 30 if run else 40]):
            feature, rt = oms.Feature(), 100.0 + 30 * i + 5 * run
            feature.setMZ(400.0 + 7 * i + 1e-4 * ((i + run) % 3))
            feature.setRT(rt + 0.1 * ((i * run) % 4))
            feature.setCharge(2)
            feature.setIntensity(1000.0 * (i + 1) + run)
            if i % 3 == run:
                hits = [("GGGK", 0.9), (sequence, 0.01)]
                feature.setPeptideIdentifications(listed(identification(feature.getRT(), *hits)))
            features.push_back(feature)
        features.setProteinIdentifications([search(letters)])
        features.setUnassignedPeptideIdentifications(listed(identification(500.0, ("AAAK", 0.1))))
        features.setUniqueIds()
        oms.FeatureXMLFile().store(str(tmp_path / f"{run}.featureXML"), features)
        maps.append(features)
    return maps


def load():
    consensus = oms.ConsensusMap()
    oms.ConsensusXMLFile().load("out/features.consensusXML", consensus)
    return consensus


def quantified(consensus):
    """Return how many peptides OpenMS quantifies, and from how many peaks."""
    quantifier = oms.PeptideAndProteinQuant()
    quantifier.readQuantData(consensus, oms.ExperimentalDesign.fromConsensusMap(consensus))
    quantifier.quantifyPeptides()
    statistics = quantifier.getStatistics()
    return statistics.quant_peptides, statistics.quant_features


def test_openms_quantifies_as_much_as_from_its_own_linker(skda, maps):
    assert skda(MATCH).status == 0
    ours, theirs = load(), oms.ConsensusMap()
    oms.FeatureGroupingAlgorithmQT().group(maps, theirs)
    theirs.setColumnHeaders(ours.getColumnHeaders())
    assert quantified(ours) == quantified(theirs) == (34, 94)


def test_peptides_keep_their_maps_proteins_and_place_in_time(skda, maps):
    skda(MATCH)
    consensus = load()
    searches = consensus.getProteinIdentifications()
    assert [run.getHits()[0].getAccession() for run in searches] == ["<A&>", "<G&>", "<E&>"]
    unassigned = consensus.getUnassignedPeptideIdentifications()
    assert [peptide.getMetaValue("map_index") for peptide in unassigned] == [0, 1, 2]
    assert consensus.size() == 34
    for element in consensus:
        i = round((element.getMZ() - 400) / 7)
        (peptide,) = element.getPeptideIdentifications()
        (peak,) = (x for x in element.getFeatureList() if x.getMapIndex() == i % 3)
        assert peptide.getMetaValue("map_index") == i % 3
        assert peptide.getIdentifier() == searches[i % 3].getIdentifier()
        assert peptide.getRT() == pytest.approx(peak.getRT())
        assert peptide.getMetaValue("original_RT") == pytest.approx(maps[i % 3][i].getRT())
        proteins = {h.getPeptideEvidences()[0].getProteinAccession() for h in peptide.getHits()}
        assert proteins == {"<G&>", f"<{PEPTIDES[i][0]}&>"}


def test_the_file_follows_the_schema(skda, maps):
    skda(MATCH)
    schema = next(Path(oms.__file__).parent.rglob("ConsensusXML_1_7.xsd"))
    assert etree.XMLSchema(file=str(schema)).validate(etree.parse("out/features.consensusXML"))


def test_peaks_in_too_few_runs_leave_their_peptides_unassigned(skda, maps):
    skda(MATCH, "--min-run-share", 1)
    assert (load().size(), len(load().getUnassignedPeptideIdentifications())) == (30, 3 + 4)


def test_map_indices_count_the_runs_of_other_files(skda, maps):
    Path("t.csv").write_text("mz,rt,run\n900,500,a\n900,500,b\n")
    skda("match t.csv 1.featureXML -o out --mz-ppm 10 --rt-tolerance 20")
    peptides = [peptide for element in load() for peptide in element.getPeptideIdentifications()]
    assert [peptide.getMetaValue("map_index") for peptide in peptides] == [2] * 10


def test_the_best_hit_names_the_peak_and_the_feature(skda, maps):
    skda(MATCH)
    features = pd.read_csv("out/features.csv").sort_values("mz")
    assert features["sequence"].tolist() == PEPTIDES[:30]
    assert features["protein"].tolist() == [f"'<{name[0]}&>" for name in PEPTIDES[:30]]
    peaks = read_peaks("out/peaks.csv", other_columns=True)
    assert peaks["sequence"][:4].tolist() == [PEPTIDES[0], "", "", PEPTIDES[3]]
    assert "sequence" not in read_peaks("0.featureXML")
