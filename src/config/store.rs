//! The `store` block.

use std::path::Path;

use super::store_variables::{self, full_name};
use super::values::{self, Checked, Reader, optional};
use super::{Cloud, ConfigError, StorePlace, StoreSettings, WatchedFile, yaml};

pub fn validate(
    store: yaml::Store,
    data_dir: &Path,
    reader: &mut Reader,
) -> Checked<StoreSettings> {
    let mut place = optional(&store.url, |text| place(text, reader))?
        .unwrap_or_else(|| StorePlace::Folder(data_dir.join("store")));
    for (key, value) in store.options.map(|named| named.0).unwrap_or_default() {
        let StorePlace::Bucket { cloud, options, .. } = &mut place else {
            return Err(ConfigError::at(&key, "`options` are for s3://, gs:// and az:// stores"));
        };
        let name = key.value.to_lowercase();
        // `object_store` would silently ignore a misspelt key.
        if full_name(*cloud, &name).is_none() {
            let message = super::error::unknown("store option", &name, suggested_options(*cloud));
            return Err(ConfigError::at(&key, message));
        }
        let value = reader.resolve(&value.0).map_err(|message| ConfigError::at(&key, message))?;
        options.push((name, value));
    }
    if let StorePlace::Bucket { cloud, options, .. } = &mut place {
        *options = [store_variables::options(*cloud, reader.environment, options), options.clone()]
            .concat();
    }
    // The GCS client reads its key files only when it is built, so a new key needs a reload.
    if let StorePlace::Bucket { cloud: Cloud::Gcs, options, .. } = &place {
        let endings = ["service_account", "service_account_path", "application_credentials"];
        let names_a_file = |name: &str| endings.iter().any(|ending| name.ends_with(ending));
        let files = options.iter().filter(|(name, _)| names_a_file(name));
        reader.files.extend(files.map(|(_, path)| WatchedFile::stat(path.reveal().into())));
    }
    for size in [&store.max_size, &store.local_size].into_iter().flatten() {
        if let Ok(bytes @ ..1_000_000) = size.value.trim().parse::<u64>() {
            let message = format!("this is {bytes} bytes; for more, give a unit, as in {bytes}GiB");
            reader.warnings.push(ConfigError::at(size, message));
        }
    }
    for (key, written) in [("on_outage", &store.on_outage), ("local_size", &store.local_size)] {
        if let (Some(written), StorePlace::Folder(_)) = (written, &place) {
            let message = format!("`{key}` does nothing, because the store is no bucket");
            reader.warnings.push(ConfigError::at(written, message));
        }
    }
    Ok(StoreSettings {
        refuses_in_outage: values::switch(&store.on_outage, "serve", "refuse")?,
        place,
        may_create: true,
        max_size: optional(&store.max_size, values::size)?,
        local_size: optional(&store.local_size, values::size)?.unwrap_or(10 << 30),
    })
}

fn place(text: &str, reader: &Reader) -> Result<StorePlace, String> {
    if !text.contains("://") {
        return Ok(StorePlace::Folder(reader.path(text)));
    }
    let url = values::url(text, &["s3", "gs", "az", "file"])?;
    let cloud = match url.scheme() {
        "s3" => Cloud::S3,
        "gs" => Cloud::Gcs,
        "az" => Cloud::Azure,
        _ => {
            let advice = "write a file URL as file:///absolute/path";
            return url.to_file_path().map(StorePlace::Folder).map_err(|()| advice.to_owned());
        }
    };
    let has_bucket = url.host_str().is_some_and(|bucket| !bucket.is_empty());
    if !has_bucket || url.password().is_some() || url.query().is_some() {
        let message = "write a store as SCHEME://BUCKET/PREFIX, with credentials under `options`";
        return Err(message.to_owned());
    }
    Ok(StorePlace::Bucket { cloud, url, options: Vec::new() })
}

fn suggested_options(cloud: Cloud) -> &'static [&'static str] {
    match cloud {
        Cloud::S3 => &[
            "region",
            "endpoint",
            "access_key_id",
            "secret_access_key",
            "session_token",
            "allow_http",
            "virtual_hosted_style_request",
        ],
        Cloud::Gcs => {
            &["service_account", "service_account_key", "application_credentials", "allow_http"]
        }
        Cloud::Azure => &[
            "account_name",
            "account_key",
            "endpoint",
            "sas_token",
            "client_id",
            "client_secret",
            "tenant_id",
            "use_emulator",
            "allow_http",
        ],
    }
}
