//! Configurations just inside and just outside each rule of soundness.

use super::service::{configuration, key, member};
use super::signatures::{edges, off_the_curve, point, small_order};
use iaccf::crypto::{Digest, PublicKey, Tag};
use iaccf::protocol::{Configuration, Endorsement, Replica, Settings};

/// With the rules that it breaks, and its name.
pub type Variant = (Option<&'static str>, String, Configuration);

const GOOD_ADDRESSES: [&str; 11] = [
    "Ledger_1.example-2.:65535",
    "192.0.2.1:1",
    "999.999:00080",
    "host:+80",
    "[::]:1",
    "[2001:DB8::1]:1",
    "[1:2:3:4:5:6:7:0008]:1",
    "[1:2:3:4:5:6:7::]:1",
    "[::ffff:192.0.2.1]:1",
    "[1:2:3:4:5:6:192.0.2.0]:1",
    // It differs from another replica's only in case.
    "REPLICA-0:1",
];

const BAD_ADDRESSES: [&str; 24] = [
    "host",
    ":80",
    "host:",
    "host:0",
    "host:65536",
    "host:000080",
    "host:8_0",
    "host:0x50",
    "host: 80",
    "host:80\n",
    "host:\u{668}0",
    "h\u{f6}st:80",
    "host/path:80",
    "::1:80",
    "[192.0.2.1]:80",
    "[fe80::1%eth0]:80",
    "[1::2::3]:80",
    "[1:2:3:4:5:6:7]:80",
    "[1:2:3:4:5:6:7::8]:80",
    "[::00001]:80",
    "[:1::2]:80",
    "[::192.0.2.01]:80",
    "[::192.0.2.256]:80",
    "[192.0.2.1::]:80",
];

fn last(configuration: &mut Configuration) -> &mut Replica {
    configuration.replicas.last_mut().unwrap()
}

fn endorse(replica: &mut Replica, member: &str) {
    replica.endorsement = Endorsement::sign(&key(member), &replica.name, &replica.key);
}

/// Changes to a configuration of `replicas`. Only the last replica's name and key are touched, so the
/// others can still sign.
pub fn variants(replicas: usize) -> Vec<Variant> {
    let (base, mut all) = (configuration(0..replicas), Vec::new());
    let mut add = |rules, name: &str, edit: &dyn Fn(&mut Configuration)| {
        let mut changed = base.clone();
        edit(&mut changed);
        all.push((rules, name.to_owned(), changed));
    };
    let unless = |good: bool, rule| (!good).then_some(rule);

    for count in [0, 64, 65] {
        let (rule, name) = (unless(count == 64, "replica-count"), format!("{count} replicas"));
        add(rule, &name, &|it| *it = configuration(0..count));
    }
    for count in [256, 257] {
        let (rule, name) = (unless(count == 256, "member-count"), format!("{count} members"));
        add(rule, &name, &|it| it.members = (0..count).map(member).collect());
    }
    add(Some("member-count threshold endorser"), "no members", &|it| it.members.clear());
    for votes in 0..=3 {
        let (rule, name) = (unless(matches!(votes, 1 | 2), "threshold"), format!("{votes} of 2"));
        add(rule, &name, &|it| it.settings.threshold = Some(votes));
    }

    type Setter = fn(&mut Settings, u32);
    let settings: [(_, _, Setter); 4] = [
        ("view_timeout_ms", [100, 600_000], |it, to| it.view_timeout_ms = to.into()),
        ("clock_tolerance_ms", [100, 86_400_000], |it, to| it.clock_tolerance_ms = to.into()),
        ("max_batch_transactions", [1, 8192], |it, to| it.max_batch_transactions = to),
        ("max_batch_bytes", [1024, 1 << 21], |it, to| it.max_batch_bytes = to),
    ];
    for (end, name) in ["the lowest settings", "the highest settings"].into_iter().enumerate() {
        add(None, name, &|it| {
            settings.iter().for_each(|(_, ends, set)| set(&mut it.settings, ends[end]));
        });
    }
    for (name, [lowest, highest], set) in settings {
        for value in [lowest - 1, highest + 1] {
            add(Some("settings"), &format!("{name} {value}"), &|it| set(&mut it.settings, value));
        }
    }

    let steering = [0, 0x1f, 0x7f, 0x9f, 0x2028, 0x202e, 0x2066, 0x2069]
        .map(|code| (format!("U+{code:04X}"), format!("a{}b", char::from_u32(code).unwrap())));
    let misshapen = [
        ("empty", String::new()),
        ("129 bytes in 65 characters", "\u{e9}".repeat(64) + "a"),
        ("a space first", " a".into()),
        ("a space last", "a ".into()),
    ];
    for (name, text) in misshapen.map(|(name, text)| (name.into(), text)).iter().chain(&steering) {
        add(Some("name"), name, &|it| it.members[1].name = text.clone());
    }
    for (rule, name, text) in [
        (Some("name"), "a replica's, with a line feed", "a\n".into()),
        (Some("distinct-names"), "two replicas", "replica-0".into()),
        (None, "a name of 128 bytes", "\u{e9}".repeat(64)),
        (
            None,
            "a name of odd characters",
            "\u{a0}\u{2027} \u{202f}\u{2065}\u{206a}\u{3000}".into(),
        ),
        (None, "a replica with a member's name", String::from("member-0")),
    ] {
        add(rule, name, &|it| {
            last(it).name = text.clone();
            endorse(last(it), "member-0");
        });
    }
    add(Some("distinct-names"), "two members", &|it| it.members[1].name = "member-0".into());
    add(None, "names that differ only until normalised", &|it| {
        (it.members[0].name, it.members[1].name) = ("\u{e9}".into(), "e\u{301}".into());
    });

    for (rule, name, bytes) in [
        (Some("usable-keys"), "of small order", small_order()[2]),
        (Some("usable-keys"), "of small order and unreduced", point(true, 238)),
        (Some("usable-keys"), "off the curve", off_the_curve()),
        (None, "of large order and unreduced", point(true, 240)),
        (Some("distinct-keys"), "that a replica has", key("replica-0").public().0),
        (Some("distinct-keys"), "that a member has", key("member-0").public().0),
    ] {
        add(rule, &format!("a replica's key {name}"), &|it| {
            last(it).key = PublicKey(bytes);
            endorse(last(it), "member-0");
        });
        add(rule, &format!("a member's key {name}"), &|it| it.members[1].key = PublicKey(bytes));
    }

    for (rule, addresses) in [(None, &GOOD_ADDRESSES[..]), (Some("address"), &BAD_ADDRESSES)] {
        for address in addresses {
            let name = format!("the address {}", address.escape_default());
            add(rule, &name, &|it| last(it).peer_address = address.to_string());
        }
    }
    for length in [253, 254] {
        let (rule, name) = (unless(length == 253, "address"), format!("a host of {length} bytes"));
        add(rule, &name, &|it| last(it).client_address = "a".repeat(length) + ":1");
    }
    let repeated = Some("distinct-addresses");
    add(repeated, "two for peers", &|it| last(it).peer_address = "replica-0:1".into());
    add(repeated, "one of each kind", &|it| last(it).client_address = "replica-0:1".into());
    add(repeated, "one replica's two", &|it| {
        last(it).client_address = last(it).peer_address.clone();
    });

    add(Some("endorser"), "a stranger", &|it| endorse(last(it), "stranger"));
    add(Some("endorser"), "a replica", &|it| endorse(last(it), "replica-0"));
    let unendorsed = Some("endorsement");
    add(unendorsed, "of another name", &|it| last(it).name = "other".into());
    add(unendorsed, "of another key", &|it| last(it).key = key("other").public());
    add(unendorsed, "in another member's name", &|it| last(it).endorsement.member = member(1).key);
    for edge in edges().iter().filter(|edge| edge.key.is_usable()) {
        add(edge.breaks.and(unendorsed), &format!("endorsed with {}", edge.name), &|it| {
            it.members[1].key = edge.key;
            let Replica { name, key, endorsement, .. } = last(it);
            let signature = edge.sign(&Digest::of(Tag::Endorsement, &(edge.key, name, key)));
            *endorsement = Endorsement { member: edge.key, signature };
        });
    }
    all
}
