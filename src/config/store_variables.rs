//! Decides which of a cloud's environment variables apply to a bucket. Nothing here does any I/O.
//!
//! A CI job sets such variables for Terraform, whose account and endpoint need not be the store's.
//! So where `store.options` has made a choice, such as how to sign in, a variable that would make
//! that choice differently is left out.

use object_store::aws::AmazonS3ConfigKey;
use object_store::azure::AzureConfigKey;
use object_store::gcp::GoogleConfigKey;

use super::{Cloud, Environment};
use crate::base::Secret;

/// The alternatives of one choice. Each alternative is a list of options, separated by spaces.
type Choice = &'static [&'static str];

const CHOICES: [Choice; 6] = [
    &["aws_endpoint", "aws_endpoint_url_s3"],
    &["aws_region", "aws_default_region"],
    &[
        "aws_access_key_id aws_secret_access_key aws_session_token",
        "aws_web_identity_token_file aws_role_arn",
        "aws_container_credentials_relative_uri",
        "aws_container_credentials_full_uri aws_container_authorization_token_file",
        "aws_skip_signature",
    ],
    &["azure_storage_endpoint", "azure_storage_use_emulator"],
    &[
        "azure_storage_account_key",
        "azure_storage_sas_key",
        "azure_storage_token",
        "azure_storage_client_secret",
        "azure_federated_token_file",
        "azure_use_azure_cli",
        "azure_skip_signature",
    ],
    &[
        "google_service_account",
        "google_service_account_key",
        "google_application_credentials",
        "google_bearer_token",
        "google_skip_signature",
    ],
];
/// `store.url` always names the bucket.
const BUCKET_OPTIONS: [&str; 3] = ["aws_bucket", "azure_container_name", "google_bucket"];

/// The full name of an option, which may have several. `None` if there is no such option.
pub fn full_name(cloud: Cloud, name: &str) -> Option<String> {
    Some(match cloud {
        Cloud::S3 => name.parse::<AmazonS3ConfigKey>().ok()?.as_ref().to_owned(),
        Cloud::Gcs => name.parse::<GoogleConfigKey>().ok()?.as_ref().to_owned(),
        Cloud::Azure => name.parse::<AzureConfigKey>().ok()?.as_ref().to_owned(),
    })
}

/// The options that the environment adds to those that are `written` in the file.
pub fn options(
    cloud: Cloud,
    environment: &Environment,
    written: &[(String, Secret)],
) -> Vec<(String, Secret)> {
    let prefix = match cloud {
        Cloud::S3 => "AWS_",
        Cloud::Gcs => "GOOGLE_",
        Cloud::Azure => "AZURE_",
    };
    let chosen = written.iter().filter(|(_, value)| value.reveal() != "false");
    let chosen: Vec<String> = chosen.filter_map(|(name, _)| full_name(cloud, name)).collect();
    // A session token is valid only with the key that it was issued for.
    let has_other_key = written.iter().any(|(name, value)| {
        full_name(cloud, name).is_some_and(|name| name == "aws_access_key_id")
            && environment.get("AWS_ACCESS_KEY_ID") != Some(value.reveal())
    });
    let applies = |name: String| {
        !(BUCKET_OPTIONS.contains(&name.as_str())
            || (name == "aws_session_token" && has_other_key)
            || CHOICES.iter().any(|choice| is_overruled(choice, &name, &chosen)))
    };
    let variables = environment.iter().filter(|(name, value)| {
        // Azure's managed identities name their endpoint without the prefix.
        !value.is_empty()
            && (name.starts_with(prefix) || (cloud == Cloud::Azure && *name == "IDENTITY_ENDPOINT"))
    });
    variables
        .map(|(name, value)| (name.to_lowercase(), Secret::new(value)))
        .filter(|(name, _)| full_name(cloud, name).is_some_and(applies))
        .collect()
}

/// Whether the option `name` belongs to another alternative than one of the `chosen` options does.
fn is_overruled(choice: Choice, name: &str, chosen: &[String]) -> bool {
    let alternative_of =
        |name: &str| choice.iter().position(|options| options.split(' ').any(|one| one == name));
    let Some(own) = alternative_of(name) else { return false };
    chosen.iter().filter_map(|option| alternative_of(option)).any(|other| other != own)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pairs(text: &str) -> impl Iterator<Item = (&str, &str)> {
        text.split_whitespace().map(|pair| pair.split_once('=').unwrap_or((pair, "x")))
    }

    #[test]
    fn a_variable_gives_way_to_any_option_that_makes_the_same_choice() {
        let keys = "AWS_ACCESS_KEY_ID=job AWS_SECRET_ACCESS_KEY AWS_SESSION_TOKEN";
        for (cloud, variables, written, expected) in [
            (Cloud::S3, keys, "", "aws_access_key_id aws_secret_access_key aws_session_token"),
            (Cloud::S3, keys, "access_key_id=own", "aws_access_key_id aws_secret_access_key"),
            (
                Cloud::S3,
                "AWS_ACCESS_KEY_ID=job AWS_TOKEN",
                "access_key_id=job",
                "aws_access_key_id aws_token",
            ),
            (Cloud::S3, keys, "role_arn web_identity_token_file", ""),
            (Cloud::S3, keys, "skip_signature=true", ""),
            (Cloud::S3, "AWS_ROLE_ARN", "skip_signature=false", "aws_role_arn"),
            (Cloud::S3, "AWS_ENDPOINT_URL_S3 AWS_REGION AWS_BUCKET", "endpoint", "aws_region"),
            (Cloud::S3, "AWS_REGION AWS_PROFILE", "default_region", ""),
            (Cloud::Azure, "AZURE_STORAGE_TOKEN AZURE_TENANT_ID", "account_key", "azure_tenant_id"),
            (Cloud::Gcs, "GOOGLE_SERVICE_ACCOUNT", "service_account_key", ""),
        ] {
            let mut environment = Environment::default();
            pairs(variables).for_each(|(name, value)| environment.set(name, Some(value)));
            let own: Vec<_> =
                pairs(written).map(|(name, value)| (name.to_owned(), Secret::new(value))).collect();
            let names = options(cloud, &environment, &own).into_iter().map(|(name, _)| name);
            assert_eq!(names.collect::<Vec<_>>().join(" "), expected, "{variables} and {written}");
        }
    }

    #[test]
    fn the_table_has_the_full_names() {
        for name in CHOICES.concat().join(" ").split(' ').chain(BUCKET_OPTIONS) {
            let clouds = [Cloud::S3, Cloud::Gcs, Cloud::Azure].into_iter();
            assert_eq!(clouds.filter_map(|cloud| full_name(cloud, name)).collect::<String>(), name);
        }
    }
}
