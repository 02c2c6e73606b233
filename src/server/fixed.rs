//! The settings that a reload cannot change, because sockets, files and tables were made from them.

use crate::config::Config;

/// Each such setting's name in the configuration, with its value as text.
pub struct FixedSettings(Vec<(&'static str, String)>);

impl FixedSettings {
    pub fn of(config: &Config) -> Self {
        let Config { sip, trace, .. } = config;
        let signalling =
            config.backends.signalling.as_ref().map(|signalling| (&signalling.ss7, signalling.imsi_cache));
        Self(vec![
            ("sip.listen", format!("{:?}", sip.listen)),
            ("sip.advertise", format!("{:?}", sip.advertise)),
            ("sip.domain", sip.domain.clone()),
            ("sip.dns_servers", format!("{:?}", sip.dns_servers)),
            ("sip.dscp", format!("{:?}", sip.dscp)),
            ("sip.reg_event", config.policy.reg_event.to_string()),
            (
                "http.listen or http.advertise",
                format!("{:?}", config.http.as_ref().map(|http| (http.listen, &http.advertise))),
            ),
            ("smpp.listen", format!("{:?}", config.backends.smpp.as_ref().map(|smpp| smpp.address))),
            ("[store]", format!("{:?}", config.store)),
            ("[ss7]", format!("{signalling:?}")),
            ("[cs.euse]", format!("{:?}", config.cs.euse)),
            ("trace.hep, trace.hep_id or trace.hep_password", format!("{:?}", trace.hep)),
            ("limits.registrations", config.policy.max_contacts.to_string()),
            (
                "trace.folder, trace.file_mib or trace.files",
                format!("{:?}", (&trace.folder, trace.file_size, trace.files)),
            ),
        ])
    }

    /// The names of the settings that have another value in `config`.
    pub fn changed_in(&self, config: &Config) -> Vec<&'static str> {
        Self::of(config)
            .0
            .into_iter()
            .filter(|setting| !self.0.contains(setting))
            .map(|(name, _)| name)
            .collect()
    }
}
