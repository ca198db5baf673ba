//! The state at genesis, and making a genesis that commits to it.

use super::application::stored_key;
use super::{Application, Arguments, Failure, governance};
use crate::crypto::Digest;
use crate::kv::{Key, Manifest, OwnedEntries, StoreError};
use crate::protocol::{
    Access, ApplicationChoice, Configuration, Genesis, Malformed, Parameters, Rules, Salt,
    UnknownRules, Version,
};

/// What the founders agree on.
#[derive(Clone, Debug)]
pub struct Founding {
    /// Random, so that two services never share a name.
    pub salt: Salt,
    /// What can never change.
    pub parameters: Parameters,
    /// The founding members and replicas.
    pub configuration: Configuration,
    /// Who may call at first.
    pub access: Access,
    /// JSON text for [`Application::initial_state`].
    pub application_arguments: String,
}

/// Why there can be no such genesis, or no state for it.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FoundingError {
    /// The genesis breaks a rule.
    #[error(transparent)]
    Malformed(#[from] Malformed),
    /// The application refused its arguments.
    #[error("the application cannot make its first state: {0}")]
    Application(String),
    /// The service needs a newer release.
    #[error(transparent)]
    Rules(#[from] UnknownRules),
}

impl Founding {
    /// Has the service start with `rules`. Without this it starts with the first, so that the same
    /// founding always gives the same service.
    pub fn under(mut self, rules: Rules) -> Founding {
        self.application_arguments = naming(rules, &self.application_arguments);
        self
    }

    /// The genesis of a service that runs `application`.
    pub fn genesis(self, application: &dyn Application) -> Result<Genesis, FoundingError> {
        let mut genesis = Genesis {
            version: Version,
            salt: self.salt,
            parameters: self.parameters,
            application: ApplicationChoice {
                name: application.name().to_owned(),
                arguments: self.application_arguments,
            },
            configuration: self.configuration,
            access: self.access,
            state_digest: Digest::ZERO,
        };
        genesis.check()?;
        let manifest = Manifest::build(
            genesis_state(&genesis, application)?,
            genesis.parameters.checkpoint_chunk_bytes,
            |_| Ok(()),
        );
        genesis.state_digest =
            manifest.map_err(|error| FoundingError::Application(error.to_string()))?.digest();
        Ok(genesis)
    }
}

/// An application's `arguments`, with the name of the `rules` added.
pub(super) fn naming(rules: Rules, arguments: &str) -> String {
    let fields = arguments.trim_start().strip_prefix('{').filter(|_| rules > Rules::FIRST);
    let Some(fields) = fields else { return arguments.into() };
    let comma = if fields.trim_start().starts_with('}') { "" } else { "," };
    format!("{{\"{}\":{rules}{comma}{fields}", Genesis::RULES_ARGUMENT)
}

/// The entries of checkpoint 0, in a service with no predecessor.
pub fn genesis_state(
    genesis: &Genesis,
    application: &dyn Application,
) -> Result<OwnedEntries<'static>, FoundingError> {
    let refuse = |failure: Failure| FoundingError::Application(failure.to_string());
    let name = application.name().to_owned();
    if name != genesis.application.name {
        return Err(FoundingError::Application(format!(
            "the genesis names \"{}\", not \"{name}\"",
            crate::text::printable(&genesis.application.name)
        )));
    }
    check_space_name(&name).map_err(refuse)?;
    let mut arguments = Arguments::parse(&genesis.application.arguments).map_err(refuse)?;
    if genesis.rules().known()? > Rules::FIRST {
        arguments = arguments.without(Genesis::RULES_ARGUMENT);
    }
    let state = application.initial_state(&arguments).map_err(refuse)?;
    let mut previous = Key::new();
    let own = state.map(move |(key, value)| match stored_key(&name, &key) {
        Ok(key) if key > previous => {
            previous = key.clone();
            Ok((key, value[..].into()))
        }
        _ => Err(StoreError::Damaged(
            "the application's first state (a key is too long or out of order)".into(),
        )),
    });
    Ok(Box::new(governance::initial_state(genesis).into_iter().map(Ok).chain(own)))
}

/// Checks a name that prefixes procedures and keys.
pub(super) fn check_space_name(name: &str) -> Result<(), Failure> {
    let plain =
        name.bytes().all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'_');
    if plain && (1..=32).contains(&name.len()) && name != "gov" {
        return Ok(());
    }
    Err(Failure::new(
        "a name needs 1 to 32 lower-case letters, digits or underscores, and must not be \"gov\"",
    ))
}
