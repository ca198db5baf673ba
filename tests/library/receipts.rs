use crate::common::forge::{Forge, SMALL};
use crate::common::founders::{founding, replica};
use crate::common::memory::MemoryDisk;
use iaccf::execution::apps::Kv;
use iaccf::execution::governance::Action;
use iaccf::ledger::{Entry, Ledger};
use iaccf::protocol::{Index, Malformed, Receipt, Salt};
use std::sync::Arc;

#[test]
fn changing_any_single_value_makes_a_receipt_fail() {
    let mut forge = Forge::kv();
    forge.pass(&[Action::AddReplica(replica(4, 0))]);
    let requests: Vec<_> = (0..5).map(|number| forge.put_request(&number.to_string())).collect();
    let index = forge.add(&requests).header().first_index + 2;
    forge.pad(2);

    // A ledger that saw only the last batch's certificate gives the second form.
    let disk = Arc::new(MemoryDisk::default());
    Ledger::create(&*disk, Salt([0; 16])).unwrap();
    let (mut ledger, _) = Ledger::open(disk, &forge.lineage, replica(0, 0).key, u64::MAX).unwrap();
    let entries = forge.entries().into_iter().flatten();
    entries
        .filter(
            |entry| !matches!(entry, Entry::Commit(commit) if commit.header != *forge.tip.header()),
        )
        .for_each(|entry| ledger.append(entry));
    ledger.sync(ledger.promises()).unwrap();
    let second_form = ledger.receipt(index).unwrap().unwrap();
    assert!(second_form.commit.descendant.is_some());
    ledger.receipt(Index(1)).unwrap().unwrap().verify(&forge.lineage).unwrap();

    for receipt in [forge.receipt(index), second_form] {
        receipt.verify(&forge.lineage).unwrap();
        let changes = crate::single_changes(&serde_json::to_value(&receipt).unwrap());
        assert!(changes.len() > 300);
        for changed in changes {
            let verifies = serde_json::from_value::<Receipt>(changed.clone())
                .is_ok_and(|changed| changed.verify(&forge.lineage).is_ok());
            assert!(!verifies, "this still verifies: {changed}");
        }
    }
}

#[test]
fn signers_are_counted_and_each_needs_its_nonce() {
    for replicas in [1, 4, 5, 6, 7] {
        let mut forge = Forge::new(founding(replicas, SMALL), Arc::new(Kv));
        let receipt = forge.put("x");
        let verdict = |change: &dyn Fn(&mut Vec<iaccf::protocol::Opening>)| {
            let mut changed = receipt.clone();
            change(&mut changed.commit.openings.0);
            changed.verify(&forge.lineage).map(drop)
        };
        let needed = [0, 1, 0, 0, 3, 4, 5, 5][replicas];
        assert_eq!(verdict(&|_| {}), Ok(()));
        assert_eq!(
            verdict(&|openings| _ = openings.pop()),
            Err(Malformed::SignerCount { found: needed - 1, needed })
        );
        assert_eq!(
            verdict(&|openings| openings[0].nonce.0 = openings[0].nonce.commitment().0),
            Err(Malformed::Signature)
        );
        if replicas > 1 {
            assert_eq!(
                verdict(&|openings| openings.truncate(1)),
                Err(Malformed::SignerCount { found: 1, needed })
            );
            assert_eq!(verdict(&|openings| openings[1] = openings[0]), Err(Malformed::SignerOrder));
        }
    }
}

#[test]
fn a_receipt_fails_under_another_genesis_with_the_same_replicas() {
    let other = Forge::new(
        iaccf::execution::Founding { salt: Salt([8; 16]), ..founding(4, SMALL) },
        Arc::new(Kv),
    );
    assert_eq!(
        Forge::kv().put("x").verify(&other.lineage).map(drop),
        Err(Malformed::UnknownConfiguration)
    );
}

#[test]
fn a_receipt_needs_a_request_that_its_client_signed_for_this_service_and_index() {
    let mut forge = Forge::kv();
    let expired = forge.put_request("x");
    for request in forge.bad_requests() {
        assert!(forge.smuggle(request).verify(&forge.lineage).is_err());
    }
    forge.pad(SMALL.request_window as usize);
    assert!(forge.smuggle(expired).verify(&forge.lineage).is_err());
}

/// A service that has grown from one replica to four, and its founder's copy from before that.
pub fn outgrown() -> (Forge, Forge) {
    let [mut service, mut founder] = [(); 2].map(|()| Forge::new(founding(1, SMALL), Arc::new(Kv)));
    [&mut service, &mut founder].into_iter().for_each(|forge| forge.pad(1));
    (1..4).for_each(|number| service.pass(&[Action::AddReplica(replica(number, 0))]));
    (service, founder)
}

#[test]
fn whoever_knows_of_a_handover_refuses_the_receipts_that_lie_past_it() {
    let (service, mut founder) = outgrown();
    (1..=3).for_each(|index| _ = service.receipt(Index(index)).verify(&service.lineage).unwrap());

    // Past the end by its index only, then in the end's own place, then beyond it.
    let requests: Vec<_> = (0..5).map(|_| founder.put_request("false")).collect();
    founder.add(&requests);
    let mut receipts = vec![founder.receipt(Index(6)), founder.put("false"), founder.put("false")];
    founder.usurp(9);
    receipts.push(founder.put("false"));
    for receipt in receipts {
        receipt.verify(&service.lineage.founding()).unwrap();
        assert!(receipt.verify(&service.lineage).is_err(), "index {}", receipt.index);
    }
}

#[test]
fn good_handovers_earn_a_document_the_room_that_they_take_and_nothing_else_does() {
    let mut forge = Forge::kv();
    (10..30).for_each(|number| forge.usurp(number));
    let receipt = forge.put("x");
    let read = |receipt: &Receipt| {
        let text = serde_json::to_vec(receipt).unwrap();
        assert!(text.len() > 30_000);
        iaccf::protocol::read_document::<Receipt>(&text[..], 8000, &forge.lineage)
    };
    assert_eq!(read(&receipt).unwrap(), receipt);

    let (mut forged, mut padded) = (receipt.clone(), receipt);
    forged.handovers[1].header.time += 1;
    padded.path = vec![iaccf::crypto::Digest::ZERO; 200];
    for receipt in [forged, padded] {
        assert_eq!(
            read(&receipt).unwrap_err().io_error_kind(),
            Some(std::io::ErrorKind::FileTooLarge)
        );
    }
}
